"""The methods. Each maps an iterate and its own state to the next pair, and knows no mesh."""
