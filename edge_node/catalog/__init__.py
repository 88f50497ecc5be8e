"""What is known of objects, apart from their bytes."""
