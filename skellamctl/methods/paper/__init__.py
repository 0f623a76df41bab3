"""The Skellam estimators of Hirakawa and Wolfe. Their numbers never change."""
