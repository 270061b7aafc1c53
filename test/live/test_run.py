"""``decomp-lqr run`` with simulated robots, on real DDS."""

import networkx as nx
import numpy as np
import pytest
from std_msgs.msg import Float64, Float64MultiArray
from visualization_msgs.msg import MarkerArray

from checks import TWELVE, check_convergence, check_learning, check_run_folder, circle
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.sim.plant import Bodies
from observer import wait_for
from support import point_mass

pytestmark = pytest.mark.live


def test_the_default_fleet_learns_forms_up_and_bears_two_interrupts(start, observer):
    observer.follow(TWELVE)
    observer.listen(Float64MultiArray, "formation/state")
    observer.listen(Float64, "formation/error")
    observer.listen(MarkerArray, "formation/markers", 5)
    fleet = start("")
    check_learning(observer)
    check_convergence(observer, circle(12))
    state = observer.latest("formation/state")
    shape = [axis.size for axis in state.layout.dim]
    positions = np.reshape(state.data[state.layout.data_offset :], shape)[:, :2]
    np.testing.assert_allclose(positions, observer.positions()[:, :2], atol=0.02)
    assert observer.latest("formation/error").data < 0.02
    assert len(observer.latest("formation/markers").markers[0].points) == 12
    fleet.ctrl_c()
    fleet.wait_for_output("Outcome")
    assert fleet.finish()["outcome"] == "interrupted"
    check_run_folder(fleet.folder, None, *point_mass())
    assert str(fleet.folder) in fleet.output


@pytest.mark.long
def test_another_plant_graph_and_shape_in_three_dimensions(start, observer, tmp_path):
    slots = np.array([[0, 0, 0], [1, 0, 0.5], [0, 1, 1], [-1, 0, 1.5], [0, -1, 2]])
    np.savetxt(tmp_path / "spiral.csv", slots, delimiter=",")
    observer.follow(TWELVE[:5])
    fleet = start(
        "agents:=5 dimensions:=3 plant.mass:=2.5 plant.drag:=0 graph:=star "
        f"shape:={tmp_path}/spiral.csv"
    )
    check_learning(observer, 5)
    check_convergence(observer, slots)
    np.testing.assert_allclose(observer.positions(), slots, atol=0.015)
    fleet.finish()
    check_run_folder(fleet.folder, nx.star_graph(4), *point_mass(2.5, 0, 3))


@pytest.mark.long
def test_adp_forms_the_fleet_and_the_run_ends_by_itself(start):
    fleet = start("learning.method:=adp learning.refine:=false duration:=14")
    assert fleet.wait() == 0
    assert fleet.summary["worst_error"] < 0.01
    check_run_folder(fleet.folder, None, *point_mass())


@pytest.mark.long
def test_noisy_unequal_robots_get_the_decomposed_gain_and_then_the_refined_one(start):
    words = "plant.spread:=0.5 plant.noise:=[0.001,0.01]"
    fleet = start(words)
    fleet.wait_for_output("Probing ends")
    origins = [gain["origin"] for gain in fleet.finish()["gains"]]
    assert (origins[0], origins[-1]) == ("decomposed", "refined")
    true = Bodies.of(load_scenario(words.split())).model(2)
    check_run_folder(fleet.folder, None, true.A, true.B, most_gap=1e-3)


@pytest.mark.long
def test_a_robot_wired_backwards_is_named_and_no_gain_goes_out(start, observer):
    fleet = start("agents:=4 plant.reversed:=agent_2 duration:=6 report:=false")
    observer.wait_for_words("agent_2 is wired backwards")
    assert fleet.wait() == 1
    assert not observer.heard["formation/gain"]
    assert not (fleet.folder / "gain.npz").exists()


@pytest.mark.long
def test_nodes_start_in_any_order_and_the_coordinator_names_who_is_missing(start, observer):
    def node(role):
        return start("agents:=3 report:=false", program=("decomp_lqr_ros.nodes.main", role))

    nodes = [node("agents:agent_1"), node("coordinator")]
    observer.wait_for_words("Waiting for agent_0, agent_2")
    nodes.append(node("agents:agent_0,agent_2"))
    observer.wait_for_phase("learning")
    nodes += [node("learner_1"), node("learner_0")]
    observer.wait_for_words("gain active")
    for each in nodes:
        each.ctrl_c()
    assert [each.wait() for each in nodes] == [0] * 5


def test_an_interrupt_while_the_nodes_start_is_clean(start):
    fleet = start("agents:=3")
    wait_for(lambda: len(fleet.children()) == 4, "node processes")
    assert fleet.finish()["phase"] == "waiting"
