"""Work on a given model, whether it is Kaldi's, HTK's or ours."""
