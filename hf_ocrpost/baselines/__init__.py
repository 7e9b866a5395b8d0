"""The methods of published papers, which are kept for comparison. Each model has its learner beside it."""
