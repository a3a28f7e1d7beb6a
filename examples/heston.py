"""Calibrate Heston's model of stochastic volatility to option prices, by Monte Carlo.

The quotes are made up: they come from the model's characteristic function at known parameters, so
the fit and its error bars can be checked. All is in float32. Run with
`python -m examples.heston`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import irjax

LEVELS = (512, 16), (2048, 32), (8192, 64), (32768, 64)  # Paths, and time steps.
STRIKES = np.linspace(0.8, 1.2, 9)  # The spot price is 1 and the interest rate 0.
EXPIRIES = np.array([0.25, 0.5, 0.75, 1.0])
REVERSION = 2.0

TRUE = {"variance": 0.03, "long_variance": 0.06, "vol_of_vol": 0.4, "correlation": -0.7}
START = {"variance": 0.1, "long_variance": 0.1, "vol_of_vol": 0.2, "correlation": 0.0}
LOWER = {"variance": 0.001, "long_variance": 0.001, "vol_of_vol": 0.01, "correlation": -0.99}
UPPER = {"variance": 0.5, "long_variance": 0.5, "vol_of_vol": 1.5, "correlation": 0.99}


def payoffs(x, key, steps, quotes):
    """One path's payoffs of the out-of-the-money options: puts below the spot, calls above."""
    dt = EXPIRIES[-1] / steps

    def step(state, shocks):
        log_price, variance = state
        spread = jnp.sqrt(variance * dt)
        shock = x["correlation"] * shocks[0] + jnp.sqrt(1 - x["correlation"] ** 2) * shocks[1]
        log_price += spread * shock - variance * dt / 2
        # A lognormal step of the same mean and spread. Euler's would need cutting off at 0, where
        # the root makes the prices rough in the parameters.
        mean = variance + REVERSION * (x["long_variance"] - variance) * dt
        width = jnp.sqrt(jnp.log1p((x["vol_of_vol"] * spread / mean) ** 2))
        return (log_price, mean * jnp.exp(width * shocks[0] - width**2 / 2)), log_price

    shocks = jax.random.normal(key, (steps, 2))
    _, path = jax.lax.scan(step, (0.0, x["variance"]), shocks)
    prices = jnp.exp(path.reshape(len(EXPIRIES), -1)[:, -1:])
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


def main(levels=LEVELS):
    objective = irjax.MonteCarlo(payoffs, levels, key=0, of_mean=errors)
    options = {"args": (exact_prices(TRUE),), "bounds": irjax.Bounds(LOWER, UPPER)}
    result = irjax.least_squares(objective, START, **options)
    print(result, f"\n\n{'':<14}{'true':>8}{'standard errors off':>22}")
    for name, value in TRUE.items():
        print(f"{name:<14}{value:>8.4f}{(result.x[name] - value) / result.x_stderr[name]:>22.1f}")
    return result


if __name__ == "__main__":
    main()
