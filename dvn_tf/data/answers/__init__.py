"""Kinds of answer, as sources write them."""
