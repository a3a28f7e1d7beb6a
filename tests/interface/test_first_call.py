"""What only a fresh process shows."""

from tests.support.drivers import launch


def test_the_second_call_of_a_jitted_solve_is_not_traced_again():
    process = launch("first_solve_under_jit.py")
    output = process.communicate(timeout=240)[0]
    assert process.returncode == 0, output
