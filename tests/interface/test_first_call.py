"""What only a fresh process shows."""

from tests.support.drivers import launch


def run(script):
    process = launch(script)
    output = process.communicate(timeout=240)[0]
    assert process.returncode == 0, output


def test_the_second_call_of_a_jitted_solve_is_not_traced_again():
    run("first_solve_under_jit.py")


def test_modules_are_imported_when_first_used():
    run("first_use_of_each_name.py")
