"""Tests of the arithmetic and the judgements that the figures rest on."""
