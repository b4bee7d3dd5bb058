"""Both sides of the protocol, free of I/O and clocks: messages and the time go in and out."""
