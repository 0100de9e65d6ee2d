"""Step 2: where the plant is going if no more moves are made."""
