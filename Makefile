PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LIVE = live or launch_test
KEPT = numpy|scipy|matplotlib|pillow|pytest|pluggy
INSTALL = $(BIN)/pip install -q --use-pep517 --constraint $(VENV)/kept
PEERS = playwright mujoco control slycot ir-sim rotorpy distributed

# Under a sourced ROS 2 its own rclpy is used; pip's must never be installed over it.
ifdef ROS_DISTRO
VENV_FLAGS = --system-site-packages
else
ROS = [ros]
endif

.PHONY: demo gazebo test test-long lint clean

demo: $(VENV)/.run
	@if $(BIN)/python -c 'import rclpy' 2>/dev/null; then \
	    exec $(BIN)/decomp-lqr run duration:=25 view:=true; \
	else \
	    echo 'There are no pip packages of rclpy for this platform, so the demo runs as a simulation.'; \
	    exec $(BIN)/decomp-lqr simulate duration:=25; \
	fi

gazebo: $(VENV)/.run
	@$(BIN)/decomp-lqr gazebo --install
	@exec $(BIN)/decomp-lqr gazebo view:=true

# Live tests run in real time, so they get the machine to themselves. Status 5 says that all of
# them were left out.
test: CHOSEN = not long
test-long: CHOSEN = long
test test-long: $(VENV)/.test
	$(BIN)/python -m pytest -m '$(CHOSEN) and not ($(LIVE))' -n auto --maxprocesses 4
	$(BIN)/python -m pytest -m '$(CHOSEN) and ($(LIVE))' $(LIVE_FLAGS) || [ $$? = 5 ]

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv .venv-* build dist *.egg-info

# What the system has stays as it is: ROS 2's own packages are built against those versions.
# Humble's pip and setuptools would put the command in lib/, as colcon wants it.
$(VENV)/.run: setup.py
	[ -x $(BIN)/python ] || $(PYTHON) -m venv $(VENV_FLAGS) $(VENV)
	[ -e $(VENV)/kept ] || $(BIN)/pip list --format=freeze | grep -iE '^($(KEPT))==' > $(VENV)/kept || true
	$(BIN)/python -m pip install -q --upgrade 'pip>=23.1'
	$(INSTALL) -e '.$(ROS)'
	$(INSTALL) -e '.[sweep]'
	$(INSTALL) -e '.[view]' || echo 'The live page cannot be installed here.'
	@touch $@

$(VENV)/.core: $(VENV)/.run
	$(INSTALL) -e '.[test,bags]'
	@touch $@

$(VENV)/.test: $(VENV)/.core
	for peer in $(PEERS); do $(INSTALL) --only-binary slycot,mujoco $$peer \
	    || echo "$$peer cannot be installed here; its tests are left out."; done
	@touch $@

$(VENV)/.lint: $(VENV)/.run
	$(INSTALL) -e '.[lint]'
	@touch $@
