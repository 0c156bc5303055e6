"""How a live tracker treats time."""

# In seconds: a row may be this late, or as late as the lag. So many later ones in a row show
# that the clock has been set back.
LATE, CLOCK_RESET = 2.0, 8
# A smoother runs whenever this share of the lag has passed.
LAG_STEP = 0.5
