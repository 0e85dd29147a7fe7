"""What the user asked for, resolved once into a plan, and the inputs that it names."""
