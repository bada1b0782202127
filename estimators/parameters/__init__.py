"""The third kind of error, beside bad data and topology: wrong parameters of the network and its meters."""
