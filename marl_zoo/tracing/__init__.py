"""From eager torch code to kernels. docs/architecture.md follows a step through these modules."""
