"""What bounds add to a method, beyond the box of its flow."""
