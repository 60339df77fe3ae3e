"""`mbrjax run`: the cached stages from a corpus to its systems and their report."""
