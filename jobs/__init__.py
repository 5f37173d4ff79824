"""Benchmarks and study files."""
