import time

__version__ = "0.4.0"
IMPORTED_AT = time.time()  # this is the first of the package's modules to be read
