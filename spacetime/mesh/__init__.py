"""Meshes: boxes and files, their groups, refinement and division among ranks."""
