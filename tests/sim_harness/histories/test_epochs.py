import numpy as np
import pytest

from edge_agent.errors import BadInputError
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec, SensorSpec
from sim_harness.histories.epochs import fleet_values


def fleet(epoch_seconds, **tolerances):
    sensors = [SensorSpec(name=name, tolerance=value) for name, value in tolerances.items()]
    return Fleet(FleetSpec(epoch_seconds=epoch_seconds, sensor=sensors))


def test_an_epoch_has_the_last_value_by_its_start(read):
    history = read("time,a,b\n70,1,\n110,2,\n120,,on\n121,3,\n240,unknown,\n300,4,off\n361,5,\n")
    values = fleet_values(history, fleet(60, a=0.5, b=0))
    assert (values.start_seconds, values.epochs) == (60, 6)
    assert [values.value(0, epoch) for epoch in range(6)] == [None, 2, 3, None, 4, 4]
    assert [values.value(1, epoch) for epoch in range(6)] == [None, "on", "on", "on", "off", "off"]
    assert values.first_epoch(0) == 1
    truth = values.true_values(np.arange(2))
    np.testing.assert_array_equal(truth.values[0], [np.nan, 2, 3, np.nan, 4, 4])
    assert truth.codes.tolist() == [False, True]


def test_a_time_on_an_epochs_start_belongs_to_it_despite_rounding(read):
    values = fleet_values(read("time,a\n0,0\n0.3,3\n0.6,6\n0.7,7\n"), fleet(0.1, a=1))
    assert [values.value(0, epoch) for epoch in range(values.epochs)] == [0, 0, 0, 3, 3, 3, 6, 7]


def test_a_grid_that_would_be_too_large_is_thinned_out(read):
    values = fleet_values(read("time,a\n0,1\n500000000,2\n899999999,3\n"), fleet(1, a=1))
    truth = values.true_values(np.arange(1), most_cells=3)
    assert (truth.epoch_seconds, truth.values.tolist()) == (300_000_000, [[1, 1, 2]])


def test_a_sensor_that_the_history_lacks_is_an_error_with_a_near_name(read):
    with pytest.raises(BadInputError, match=r"no values of 'kitchn'.*did you mean 'kitchen'"):
        fleet_values(read("time,kitchen\n0,1\n"), fleet(1, kitchn=1))


def test_other_columns_and_text_among_numbers_are_passed_over_with_a_note(read, caplog):
    values = fleet_values(read("time,a,b\n0,1,1\n1,error,1\n"), fleet(1, a=1, c=None))
    assert [values.value(0, 1), values.value(1, 1)] == [None, None]
    assert "passed over: 'b'" in caplog.text
    assert "line 3: 'error' is not a number" in caplog.text
