# Tic-tac-toe with a model and nothing set; its gap is exact.
game: {name: tic_tac_toe}
