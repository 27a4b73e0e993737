"""Outside knowledge for the built-in text features: name lists, word clusters and word vectors."""
