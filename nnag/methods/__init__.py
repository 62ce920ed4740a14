"""What a method is: its rule or torch optimizer, its gradient source, parameters and cost."""
