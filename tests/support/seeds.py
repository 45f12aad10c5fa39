"""For behaviour that a chance false alarm can spoil, so that a test pins a rate and not one seed's noise."""


def assert_on_most_seeds(check, seeds=range(10, 20), at_least=8):
    """`check(seed)` makes assertions, and must pass for `at_least` of the seeds.

    By default, a check that chance spoils one time in 20 fails the test one time in 90, and a check that holds only
    half the time passes it one time in 18. The seeds begin above those that the fixtures train on.
    """
    failures = []
    for seed in seeds:
        try:
            check(seed)
        except AssertionError as error:
            failures.append(f"seed {seed}: {error}")
    passed = len(seeds) - len(failures)
    assert passed >= at_least, "\n".join([f"held for {passed} of {len(seeds)} seeds", *failures])
