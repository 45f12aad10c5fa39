"""A slow, obvious twin of each compiled kernel. The `test_kernels.py` in each folder of tests holds the two equal.

A twin takes all of one stream's rows at once, and knows nothing of segments or of stored state. It spells out the
default tuning values, so changing a default means changing its twin. Where a result doesn't show which cases came up,
the twin names them in a set, `cases`, and the test asserts that its inputs reached them.
"""
