"""What all the steps of one mirror share."""

from typing import NamedTuple

from bidcast.broadcast.fs.folder import Folder
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.mirror.attributes import Attributes
from bidcast.broadcast.mirror.failures import Failures
from bidcast.broadcast.mirror.options import MirrorOptions


class MirrorContext(NamedTuple):
    """The folder that is to become a copy, the user's options, and where to note what happens."""

    folder: Folder
    options: MirrorOptions
    hashes: HashCache
    attributes: Attributes
    failures: Failures
    report: ProgressCallback
