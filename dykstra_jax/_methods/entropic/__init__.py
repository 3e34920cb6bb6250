"""The methods under the Kullback–Leibler divergence."""
