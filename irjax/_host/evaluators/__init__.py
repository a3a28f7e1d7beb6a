"""What calls the objective for the loop on the host."""
