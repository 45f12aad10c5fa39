"""The stopping rule of `auto` and `moving`: a bank of CUSUMs whose scales each stream learns. See docs/method.md."""
