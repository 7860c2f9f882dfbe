"""Measures every published figure at one commit, and writes the benchmark page and the README's figures."""
