"""Whole surveys in the forms that others have laid down: aqp, BRO, ISO 28258 and WoSIS."""
