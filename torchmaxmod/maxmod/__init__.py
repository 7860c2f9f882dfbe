"""MaxMod: growing the basis by the moves that change the MAP most."""
