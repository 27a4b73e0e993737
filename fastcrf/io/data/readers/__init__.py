"""One module per format of labelled text."""
