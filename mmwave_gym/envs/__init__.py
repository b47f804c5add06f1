"""How an agent sees the cell: observation, actions, reward, and the Gymnasium classes."""
