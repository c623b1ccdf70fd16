"""The kinds of output. Each is a `Block`, and a study's `Layout` lists its blocks.

Fits, goals, statistics and storage see rows of real entries, and ask the layout what they mean.
"""
