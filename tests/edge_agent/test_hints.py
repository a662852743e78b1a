from edge_agent.hints import did_you_mean


def test_a_name_in_another_case_is_near_and_a_strange_one_is_not():
    assert did_you_mean("BARN", ["shed", "Barn"]) == "; did you mean 'Barn'?"
    assert did_you_mean("kitchen", ["shed", "Barn"]) == ""
