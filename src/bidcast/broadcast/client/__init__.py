"""The client: sockets, threads and retries around the protocol, the mirror and the installer.

``fetching`` checks the arguments, and a ``session`` then takes the steps of
``session.client_states``. It holds a ``line`` to the server, and gets each release's bytes by a
``transfer``. All that touches the folder is ``disk_work``. Nothing here may import Numba.
"""
