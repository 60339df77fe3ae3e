"""HTK's files, as the HTK Book (Young et al., 2006) defines them."""
