<?xml version="1.0" encoding="UTF-8"?>
<opsa-mef>
  <label>A made-up waterworks. Its lives and repairs are in plant-components.csv.</label>
  <define-fault-tree name="waterworks">
    <define-gate name="no_water">
      <label>The works cannot meet demand</label>
      <or>
        <gate name="no_intake"/>
        <gate name="no_dosing"/>
        <gate name="no_filtering"/>
        <gate name="no_delivery"/>
        <gate name="no_control"/>
      </or>
    </define-gate>
    <define-gate name="no_intake">
      <label>Needs one screen and two of three pumps</label>
      <or>
        <and><basic-event name="screen_1"/><basic-event name="screen_2"/></and>
        <atleast min="2"><gate name="intake_1_lost"/><gate name="intake_2_lost"/><gate name="intake_3_lost"/></atleast>
      </or>
    </define-gate>
    <define-gate name="intake_1_lost">
      <or>
        <basic-event name="intake_pump_1"/>
        <basic-event name="intake_motor_1"/>
        <basic-event name="intake_valve_1"/>
        <gate name="bus_a_dead"/>
      </or>
    </define-gate>
    <define-gate name="intake_2_lost">
      <or>
        <basic-event name="intake_pump_2"/>
        <basic-event name="intake_motor_2"/>
        <basic-event name="intake_valve_2"/>
        <gate name="bus_b_dead"/>
      </or>
    </define-gate>
    <define-gate name="intake_3_lost">
      <label>The third pump can run from either bus</label>
      <or>
        <basic-event name="intake_pump_3"/>
        <basic-event name="intake_motor_3"/>
        <basic-event name="intake_valve_3"/>
        <and><gate name="bus_a_dead"/><gate name="bus_b_dead"/></and>
      </or>
    </define-gate>
    <define-gate name="no_dosing">
      <label>Needs the mixer, and one of each pair</label>
      <or>
        <basic-event name="mixer"/>
        <and><basic-event name="coagulant_pump_1"/><basic-event name="coagulant_pump_2"/></and>
        <and><basic-event name="chlorine_pump_1"/><basic-event name="chlorine_pump_2"/></and>
        <and><basic-event name="analyser_1"/><basic-event name="analyser_2"/></and>
      </or>
    </define-gate>
    <define-gate name="no_filtering">
      <label>Needs five of six filters, and water and air to wash them</label>
      <or>
        <atleast min="2">
          <basic-event name="filter_1"/>
          <basic-event name="filter_2"/>
          <basic-event name="filter_3"/>
          <basic-event name="filter_4"/>
          <basic-event name="filter_5"/>
          <basic-event name="filter_6"/>
        </atleast>
        <and>
          <or><basic-event name="wash_pump_1"/><gate name="bus_a_dead"/></or>
          <or><basic-event name="wash_pump_2"/><gate name="bus_b_dead"/></or>
        </and>
        <and><basic-event name="blower_1"/><basic-event name="blower_2"/></and>
      </or>
    </define-gate>
    <define-gate name="no_delivery">
      <label>Needs the main and two of four pumps</label>
      <or>
        <basic-event name="delivery_main"/>
        <atleast min="3">
          <or><basic-event name="delivery_pump_1"/><basic-event name="delivery_drive_1"/><gate name="bus_a_dead"/></or>
          <or><basic-event name="delivery_pump_2"/><basic-event name="delivery_drive_2"/><gate name="bus_b_dead"/></or>
          <or><basic-event name="delivery_pump_3"/><basic-event name="delivery_drive_3"/><gate name="bus_a_dead"/></or>
          <or><basic-event name="delivery_pump_4"/><basic-event name="delivery_drive_4"/><gate name="bus_b_dead"/></or>
        </atleast>
      </or>
    </define-gate>
    <define-gate name="no_control">
      <label>Needs the network, a controller with its battery, and instrument air</label>
      <or>
        <basic-event name="network"/>
        <and>
          <or><basic-event name="controller_a"/><basic-event name="battery_a"/></or>
          <or><basic-event name="controller_b"/><basic-event name="battery_b"/></or>
        </and>
        <and>
          <or><basic-event name="compressor_1"/><gate name="bus_a_dead"/></or>
          <or><basic-event name="compressor_2"/><gate name="bus_b_dead"/></or>
        </and>
      </or>
    </define-gate>
    <define-gate name="bus_a_dead">
      <label>The generator backs both buses</label>
      <or>
        <basic-event name="switchboard_a"/>
        <and>
          <or><basic-event name="grid"/><basic-event name="transformer_a"/></or>
          <basic-event name="generator"/>
        </and>
      </or>
    </define-gate>
    <define-gate name="bus_b_dead">
      <or>
        <basic-event name="switchboard_b"/>
        <and>
          <or><basic-event name="grid"/><basic-event name="transformer_b"/></or>
          <basic-event name="generator"/>
        </and>
      </or>
    </define-gate>
  </define-fault-tree>
  <model-data>
    <define-basic-event name="grid"/>
    <define-basic-event name="generator"/>
    <define-basic-event name="transformer_a"/>
    <define-basic-event name="transformer_b"/>
    <define-basic-event name="switchboard_a"/>
    <define-basic-event name="switchboard_b"/>
    <define-basic-event name="screen_1"/>
    <define-basic-event name="screen_2"/>
    <define-basic-event name="intake_pump_1"/>
    <define-basic-event name="intake_pump_2"/>
    <define-basic-event name="intake_pump_3"/>
    <define-basic-event name="intake_motor_1"/>
    <define-basic-event name="intake_motor_2"/>
    <define-basic-event name="intake_motor_3"/>
    <define-basic-event name="intake_valve_1"/>
    <define-basic-event name="intake_valve_2"/>
    <define-basic-event name="intake_valve_3"/>
    <define-basic-event name="mixer"/>
    <define-basic-event name="coagulant_pump_1"/>
    <define-basic-event name="coagulant_pump_2"/>
    <define-basic-event name="chlorine_pump_1"/>
    <define-basic-event name="chlorine_pump_2"/>
    <define-basic-event name="analyser_1"/>
    <define-basic-event name="analyser_2"/>
    <define-basic-event name="filter_1"/>
    <define-basic-event name="filter_2"/>
    <define-basic-event name="filter_3"/>
    <define-basic-event name="filter_4"/>
    <define-basic-event name="filter_5"/>
    <define-basic-event name="filter_6"/>
    <define-basic-event name="wash_pump_1"/>
    <define-basic-event name="wash_pump_2"/>
    <define-basic-event name="blower_1"/>
    <define-basic-event name="blower_2"/>
    <define-basic-event name="delivery_pump_1"/>
    <define-basic-event name="delivery_pump_2"/>
    <define-basic-event name="delivery_pump_3"/>
    <define-basic-event name="delivery_pump_4"/>
    <define-basic-event name="delivery_drive_1"/>
    <define-basic-event name="delivery_drive_2"/>
    <define-basic-event name="delivery_drive_3"/>
    <define-basic-event name="delivery_drive_4"/>
    <define-basic-event name="delivery_main"/>
    <define-basic-event name="network"/>
    <define-basic-event name="controller_a"/>
    <define-basic-event name="controller_b"/>
    <define-basic-event name="battery_a"/>
    <define-basic-event name="battery_b"/>
    <define-basic-event name="compressor_1"/>
    <define-basic-event name="compressor_2"/>
  </model-data>
</opsa-mef>
