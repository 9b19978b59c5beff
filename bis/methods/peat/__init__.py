"""Updating a peat map from legacy data (Kempen, Brus and de Vries 2015)."""
