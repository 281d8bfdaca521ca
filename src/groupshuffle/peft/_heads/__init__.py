"""The start of a classifier: its pooling, and a head fitted to the frozen model."""
