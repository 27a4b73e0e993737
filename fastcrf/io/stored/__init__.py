"""Stored models and corpora, in the formats of fastcrf and of CRFsuite."""
