"""What joins our envs and our training to Stable-Baselines3."""
