PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LIVE = live or launch_test

# Under a sourced ROS 2 its own rclpy is used; the wheels must never be installed over it.
ifdef ROS_DISTRO
VENV_FLAGS = --system-site-packages
else
ROS = [ros]
endif

.PHONY: demo test lint clean

demo: $(VENV)/.run
	@if $(BIN)/python -c 'import rclpy' 2>/dev/null; then \
	    exec $(BIN)/decomp-lqr run duration:=25; \
	else \
	    echo 'There are no rclpy wheels for this platform, so the demo runs as a simulation.'; \
	    exec $(BIN)/decomp-lqr simulate duration:=25; \
	fi

# Live tests run in real time, so they get the machine to themselves. Status 5 says that all of
# them were left out.
test: $(VENV)/.test
	$(BIN)/python -m pytest -m 'not ($(LIVE))' -n auto --maxprocesses 4
	$(BIN)/python -m pytest -m '$(LIVE)' $(LIVE_FLAGS) || [ $$? = 5 ]

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv .venv-* build dist *.egg-info

$(VENV)/.run: setup.py
	$(PYTHON) -m venv $(VENV_FLAGS) $(VENV)
	$(BIN)/pip install -q -e '.$(ROS)'
	@touch $@

$(VENV)/.test: $(VENV)/.run
	$(BIN)/pip install -q -e '.[test,bags]'
	$(BIN)/pip install -q --only-binary slycot,mujoco -e '.[mujoco,bench]' \
	    || echo 'MuJoCo or slycot has no wheel for this platform; their tests are left out.'
	@touch $@

$(VENV)/.lint: $(VENV)/.run
	$(BIN)/pip install -q -e '.[lint]'
	@touch $@
