"""The field's baselines. They use public names only, and are checked as a user's methods are."""
