# A volume with no contract, and a pod that writes to it as fast as it can, in 32 streams.
apiVersion: storage.sluice.dev/v1alpha1
kind: QoSVolume
metadata:
  name: neighbour
spec:
  size: 1Gi
  replicas: {min: 3}
  volumeMode: Block
---
apiVersion: v1
kind: Pod
metadata:
  name: neighbour
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: writer
      # Any image with GNU dd will do.
      image: localhost/postgres:dev
      command:
        - sh
        - -ec
        - |
          head -c 16M /dev/urandom >/tmp/noise
          for offset in $(seq 0 32 992); do
            while true; do
              dd if=/tmp/noise of=/dev/data bs=1M seek="$offset" oflag=direct conv=notrunc status=none
            done &
          done
          wait
      volumeDevices:
        - {name: data, devicePath: /dev/data}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: neighbour}
