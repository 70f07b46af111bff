"""Steps of mixed-integer SQP."""
