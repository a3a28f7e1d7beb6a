"""A variational circuit finds the ground state of four spins, from measurements with shot noise.

The spins form a transverse-field Ising chain. As on a device, no two calls give the same energy.
"""

import numpy as np
from scipy import optimize
from scipy.linalg import hadamard

import irjax

QUBITS, FIELD, SHOTS = 4, 1.0, (16, 64, 256, 1024)
START = {"zz": np.full(QUBITS - 1, 0.05), "x": 0.15}

SPINS = 1 - 2 * (np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS) & 1)
BONDS = SPINS[:, 1:] * SPINS[:, :-1]
# The energy of each outcome, when the qubits are read along z and along x.
ALONG_Z, ALONG_X = -BONDS.sum(axis=1), -FIELD * SPINS.sum(axis=1)
TO_X = hadamard(2**QUBITS) / 2 ** (QUBITS / 2)


def probabilities(angles):
    """From all spins along x, each two neighbours turn about zz, and then all qubits about x."""
    along_z = np.exp(1j * BONDS @ angles["zz"]) * TO_X[0]
    along_x = np.exp(1j * SPINS.sum(axis=1) * angles["x"]) * (TO_X @ along_z)
    return np.abs(TO_X @ along_x) ** 2, np.abs(along_x) ** 2


def measured_energy(angles, shots, rng):
    along_z, along_x = (rng.multinomial(shots, p / p.sum()) for p in probabilities(angles))
    return (along_z @ ALONG_Z + along_x @ ALONG_X) / shots


def exact_energy(angles) -> float:
    along_z, along_x = probabilities(angles)
    return along_z @ ALONG_Z + along_x @ ALONG_X


def main(max_cost=200, seed=0):
    rng = np.random.default_rng(seed)
    result = irjax.minimize(
        measured_energy, START, levels=SHOTS, args=(rng,), max_cost=max_cost, jit=False
    )
    found = np.append(result.x["zz"], result.x["x"])
    best = optimize.minimize(lambda v: exact_energy({"zz": v[:-1], "x": v[-1]}), found).fun
    ground = np.linalg.eigvalsh(np.diag(ALONG_Z) + TO_X @ np.diag(ALONG_X) @ TO_X)[0]
    print(result, "\n\nexact energy")
    print(f"  at the start          {exact_energy(START):.4f}")
    print(f"  at the answer         {exact_energy(result.x):.4f}")
    print(f"  the circuit's least   {best:.4f}")
    print(f"  of the ground state   {ground:.4f}")
    return result, best, ground


if __name__ == "__main__":
    main()
