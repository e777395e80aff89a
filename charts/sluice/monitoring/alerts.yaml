# Prometheus reads this file as it is. Scrape with honor_labels, or a volume's namespace is lost.
groups:
  - name: sluice
    rules:
      - alert: SluiceDataLost
        expr: min by (namespace, persistentvolumeclaim) (sluice_volume_condition{condition=~"DataIntact|HistoryIntact"}) == 0
        labels: {severity: critical}
        annotations:
          summary: A volume lacks data that was acknowledged.
          description: &explain Run sluice explain -n {{ $labels.namespace }} {{ $labels.persistentvolumeclaim }}
      - alert: SluiceVolumeNotServing
        expr: max by (namespace, persistentvolumeclaim) (sluice_volume_phase{phase=~"Waiting|Failed"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A volume's I/O waits for a replica, or fails.
          description: *explain
      - alert: SluiceVolumeOutOfSpace
        expr: min by (namespace, persistentvolumeclaim) (sluice_volume_condition{condition="SpaceAvailable"}) == 0
        labels: {severity: critical}
        annotations:
          summary: A volume's writes fail, as its replicas' disks are full.
          description: *explain
      - alert: SluiceContractMissed
        expr: min by (namespace, persistentvolumeclaim) (sluice_volume_contract_met or sluice_volume_condition{condition="ContractMet"}) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A volume does not get its floor or its latency.
          description: *explain
      - alert: SluiceVolumeDegraded
        expr: |
          min by (namespace, persistentvolumeclaim) (sluice_volume_condition{condition="Replicated"}) == 0
          unless max by (namespace, persistentvolumeclaim) (sluice_volume_condition{condition="Admitted"}) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A volume has too few replicas in sync.
          description: *explain
      - alert: SluiceSnapshotAtRisk
        expr: |
          min by (namespace, volumesnapshot, volume) (sluice_snapshot_condition{condition=~"Replicated|DataIntact"}) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A snapshot has too few replicas in sync, has lost data, or cannot be finished.
          description: Run kubectl describe volumeplacement {{ $labels.volume }}
      - alert: SluiceDamageRepaired
        # An engine that starts in order to scrub may have mended a block by its first scrape.
        expr: |
          sum by (namespace, persistentvolumeclaim) (
            increase(sluice_volume_repaired_blocks_total[1h]) > 0
            or (max_over_time(sluice_volume_repaired_blocks_total[1h]) > 0 unless sluice_volume_repaired_blocks_total offset 1h)
          )
        labels: {severity: warning}
        annotations:
          summary: A replica had damaged blocks. They are mended, but its disk may be failing.
          description: *explain
      - alert: SluiceVolumeRefused
        expr: min by (namespace, persistentvolumeclaim) (sluice_volume_condition{condition="Admitted"}) == 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: A volume is not admitted.
          description: *explain
      - alert: SluiceBackendNotReady
        expr: min by (backend) (sluice_backend_ready) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A backend cannot be used.
          description: Run sluice doctor, and look for {{ $labels.backend }}.
      - alert: SluiceBackendSlow
        expr: min by (backend) (sluice_backend_delivered_ratio) < 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A backend is slower than its rates.
          description: "{{ $labels.backend }} gives {{ $value | humanizePercentage }} of them. Check its disk, or lower its bandwidth and iops."
      - alert: SluiceBackendAlmostFull
        expr: max by (backend) (sluice_backend_reserved_bytes / (sluice_backend_capacity_bytes > 0)) > 0.9
        for: 15m
        labels: {severity: info}
        annotations:
          summary: A backend has little room for new volumes and for replacements.
          description: "{{ $value | humanizePercentage }} of {{ $labels.backend }} is reserved. Add a backend."
      - alert: SluiceBackendOutOfSpace
        expr: min by (backend) (sluice_backend_space_available) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A backend's disk is full, or down to the space that is kept free. It takes no new replica.
          description: Run sluice doctor, and look for {{ $labels.backend }}.
      - alert: SluiceOrphanedImages
        expr: max by (backend) (sluice_backend_orphaned_images) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: A backend holds images that no volume accounts for.
          description: "{{ $labels.backend }} has {{ $value }}. Run sluice recover to bring them back or to erase them."
      - alert: SluiceControllerAbsent
        expr: absent(sluice_controller_leader == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No controller leads, so nothing is admitted or replaced. Mounted volumes go on.
          description: Run sluice doctor.
      - alert: SluiceCertificateNotRenewed
        expr: min by (secret) (sluice_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: A certificate ends within 30 days, and should have been renewed long before.
          description: Look for {{ $labels.secret }} in the controller's log.
      - alert: SluiceSharedCertificateInUse
        expr: max by (namespace, pod, node) (sluice_agent_shares_certificate) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: An agent's pod of release 0.1 keeps the shared certificate, and every bucket's keys, open to all nodes.
          description: >-
            Finish the upgrade of node {{ $labels.node }}. If that is down, make sure that it is switched off, and run
            kubectl -n {{ $labels.namespace }} delete pod --force {{ $labels.pod }}
