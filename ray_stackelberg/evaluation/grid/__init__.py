"""Games of up to three state dimensions, solved by backward induction on a grid and checked in the true game."""
