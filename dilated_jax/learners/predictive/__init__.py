"""Our predictive learner: dilated bonuses on predicted losses and empirical transitions."""
