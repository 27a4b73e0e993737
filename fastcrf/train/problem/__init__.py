"""Which weights there are to learn, and where they lie."""
