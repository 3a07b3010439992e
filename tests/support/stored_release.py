"""What release 1.2.0 pickled: an object of every kind that users can hold."""

import lzma
import pickle

from locations import STORED

FILE = STORED / "release-1.2.0" / "pickles.pkl.xz"


def load():
    return pickle.loads(lzma.decompress(FILE.read_bytes()))
