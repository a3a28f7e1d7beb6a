"""With `workers`: requests are filled with guesses, and the solver is answered from those."""
