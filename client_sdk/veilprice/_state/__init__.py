"""What a client keeps: budgets, consent, open visits, the outbox and the last sheet. docs/sdk.md has the format."""
