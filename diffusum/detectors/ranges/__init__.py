"""The stopping rule of `moving` and `auto`: ranges of extremes."""
