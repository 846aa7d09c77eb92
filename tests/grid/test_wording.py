from pfjax.grid.wording import fixed, significant


def test_rounding_noise_prints_as_zero():
    assert (fixed(-1.1e-14), significant(-1.1e-14)) == ("0.000", "0")


def test_significant_digits_need_no_exponent():
    printed = [significant(value) for value in (1234567.8, 4.6410214, -0.00012, 100, float("inf"))]
    assert printed == ["1,234,568", "4.64102", "-0.00012", "100", "inf"]
