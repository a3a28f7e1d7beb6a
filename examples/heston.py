"""Calibrate Heston's model of stochastic volatility to option prices, by Monte Carlo.

The quotes are made up: they come from the model's characteristic function at known parameters, so
the fit can be checked. Run with `python -m examples.heston`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import irjax

PATHS = (512, 2048, 8192, 32768)
STRIKES = np.linspace(0.8, 1.2, 9)  # The spot price is 1 and the interest rate 0.
EXPIRIES = np.array([0.25, 0.5, 0.75, 1.0])
STEPS_PER_EXPIRY = 16
REVERSION = 2.0

TRUE = {"variance": 0.03, "long_variance": 0.06, "vol_of_vol": 0.4, "correlation": -0.7}
START = {"variance": 0.1, "long_variance": 0.1, "vol_of_vol": 0.2, "correlation": 0.0}
LOWER = {"variance": 0.001, "long_variance": 0.001, "vol_of_vol": 0.01, "correlation": -0.99}
UPPER = {"variance": 0.5, "long_variance": 0.5, "vol_of_vol": 1.5, "correlation": 0.99}


def payoffs(x, key, quotes):
    """One path's payoffs of the out-of-the-money options: puts below the spot, calls above."""
    dt = EXPIRIES[0] / STEPS_PER_EXPIRY

    def step(state, shocks):
        log_price, variance = state
        positive = jnp.maximum(variance, 0)
        spread = jnp.sqrt(positive * dt)
        shock = x["correlation"] * shocks[0] + jnp.sqrt(1 - x["correlation"] ** 2) * shocks[1]
        log_price += spread * shock - positive * dt / 2
        variance += REVERSION * (x["long_variance"] - positive) * dt
        return (log_price, variance + x["vol_of_vol"] * spread * shocks[0]), log_price

    shocks = jax.random.normal(key, (len(EXPIRIES) * STEPS_PER_EXPIRY, 2))
    _, path = jax.lax.scan(step, (0.0, x["variance"]), shocks)
    prices = jnp.exp(path[STEPS_PER_EXPIRY - 1 :: STEPS_PER_EXPIRY, None])
    return jnp.maximum(jnp.where(STRIKES < 1, STRIKES - prices, prices - STRIKES), 0)


def errors(prices, quotes):
    """In basis points of the spot."""
    return 1e4 * (prices - quotes)


def exact_prices(x) -> np.ndarray:
    """The same options by Lewis's Fourier integral of the characteristic function."""
    u = np.linspace(0, 200, 4001)
    sigma, expiry = x["vol_of_vol"], EXPIRIES[:, None, None]
    b = REVERSION - x["correlation"] * sigma * (1j * u + 0.5)
    d = np.sqrt(b**2 + sigma**2 * (u**2 + 0.25))
    g, decay = (b - d) / (b + d), np.exp(-d * expiry)
    slow = REVERSION * ((b - d) * expiry - 2 * np.log((1 - g * decay) / (1 - g)))
    fast = (b - d) * (1 - decay) / (1 - g * decay)
    exponent = (x["long_variance"] * slow + x["variance"] * fast) / sigma**2
    integrand = np.exp(exponent - 1j * u * np.log(STRIKES[:, None])).real / (u**2 + 0.25)
    return np.minimum(STRIKES, 1) - np.sqrt(STRIKES) / np.pi * np.trapezoid(integrand, u)


def main(paths=PATHS):
    objective = irjax.MonteCarlo(payoffs, paths, key=0, of_mean=errors)
    bounds = irjax.Bounds(LOWER, UPPER)
    result = irjax.least_squares(objective, START, args=(exact_prices(TRUE),), bounds=bounds)
    print(result, f"\n\n{'':<14}{'fitted':>8}{'true':>8}")
    for name in TRUE:
        print(f"{name:<14}{result.x[name]:>8.4f}{TRUE[name]:>8.4f}")
    return result


if __name__ == "__main__":
    main()
