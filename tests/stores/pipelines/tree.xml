<?xml version="1.0"?>
<opsa-mef>
  <define-fault-tree name="station">
    <define-gate name="no_flow">
      <or><gate name="pumps"/><gate name="blocked"/><gate name="mismatch"/></or>
    </define-gate>
    <define-gate name="pumps">
      <atleast min="2"><basic-event name="pump"/><basic-event name="standby"/><basic-event name="diesel"/></atleast>
    </define-gate>
    <define-gate name="blocked"><and><basic-event name="valve"/><house-event name="bypass_shut"/></and></define-gate>
    <define-gate name="mismatch"><and><basic-event name="switch"/><not><basic-event name="valve"/></not></and></define-gate>
  </define-fault-tree>
  <model-data>
    <define-house-event name="bypass_shut"><constant value="false"/></define-house-event>
    <define-parameter name="rate"><float value="0.01"/></define-parameter>
    <define-basic-event name="pump">
      <GLM><float value="0.1"/><parameter name="rate"/><float value="0.05"/><system-mission-time/></GLM>
    </define-basic-event>
    <define-basic-event name="standby">
      <periodic-test><parameter name="rate"/><float value="30"/><float value="15"/><system-mission-time/></periodic-test>
    </define-basic-event>
    <define-basic-event name="diesel">
      <Weibull><float value="80"/><float value="2"/><float value="0"/><system-mission-time/></Weibull>
    </define-basic-event>
    <define-basic-event name="valve"><exponential><parameter name="rate"/><system-mission-time/></exponential></define-basic-event>
    <define-basic-event name="switch"><float value="0.2"/></define-basic-event>
  </model-data>
</opsa-mef>
